"""What one block does in a sweep, on its worker."""
