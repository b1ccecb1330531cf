"""The paid results: what is known of each design, and how many calls are left."""
