"""Find out why a solve failed. Nothing here runs during a solve that succeeds."""
