"""Between a model's states and velocity fields."""
