"""The stages of a fit, one to a file. ``stages.py`` runs them in order."""
