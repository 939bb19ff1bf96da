mod currency;
mod growth;
mod records;
mod rig;
mod rules;
mod simulation;
mod votes;
