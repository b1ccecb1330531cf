"""What inbounds is compared with: other methods, and the paper's figures."""
