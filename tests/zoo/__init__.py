"""Seeded models whose answers are known without the library, and trials of each verb on them."""
