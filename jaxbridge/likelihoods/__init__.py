"""The likelihood of each family of models, behind one interface."""
