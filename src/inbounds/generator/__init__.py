"""The generator: flows, their penalties, the methods of `fit`, the certificate and the model."""
