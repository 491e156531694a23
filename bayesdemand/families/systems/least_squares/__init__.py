"""`AIDS` and `TwoStepAIDS`, fitted by least squares. Imports `core`."""
