"""Where the user's functions are called."""
