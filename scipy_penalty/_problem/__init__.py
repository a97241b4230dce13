"""The canonical problem: its evaluation, its derivatives, and what is known of its functions."""
