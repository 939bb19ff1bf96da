mod currency;
mod rig;
mod rules;
mod simulation;
mod votes;
