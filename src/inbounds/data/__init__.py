"""Files to tables and images, and encodings between user values and model space."""
