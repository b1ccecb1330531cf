"""What is measured on: simulators, data sets and classifiers."""
