"""First derivatives by differences."""
