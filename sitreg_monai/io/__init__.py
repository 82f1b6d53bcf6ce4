"""Files of images, fields, transforms, models, points and lists. Every entry point reads through here."""
