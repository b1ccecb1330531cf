"""What each question wants of the search. `goal` has the interface."""
