"""What happens when the steps stop: x is checked, and the run ends, goes on, or escapes to another point."""
