"""`fit`: from the plain flow to a generator whose samples pass, and its certificate."""
