"""Every automatic choice. ``plan.py`` says which stages run."""
