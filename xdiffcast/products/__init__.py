"""What is made of a model's predictions, and what a model tells about itself."""
