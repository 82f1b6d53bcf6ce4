"""Pictures of registrations, and the pages that show them."""
