"""Estimates of the target's Q-function, each of which joins the discriminator's class."""
