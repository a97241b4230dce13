"""Minimise the model of one step. No user function is called here."""
