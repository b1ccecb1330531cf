"""`inbounds demo`: the whole pipeline on a small table of beam designs."""
