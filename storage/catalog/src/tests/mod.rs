mod currency;
mod growth;
mod rig;
mod rules;
mod simulation;
mod votes;
