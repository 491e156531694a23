"""Two-part demand, and the regression on group means that it is compared with. Imports no other family."""
