"""`inbounds demo`: a beam, taken through each question."""
