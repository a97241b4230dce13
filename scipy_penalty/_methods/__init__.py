"""The three strategies, and the rule that chooses among them."""
