"""Designs that need more than one call to pass: in every case, within tolerances, despite noise."""
