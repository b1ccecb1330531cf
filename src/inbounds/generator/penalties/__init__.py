"""The losses that a researcher can drop into a loop: by a distance, by exploration, by a critic."""
