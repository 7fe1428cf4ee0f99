"""The sampling verbs, and what they share with fits and jobs."""
