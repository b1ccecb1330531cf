"""Bytes to tables and images, and back: readers, writers and safe storage."""
