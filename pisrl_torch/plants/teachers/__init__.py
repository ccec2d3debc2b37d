"""A user's controller as a teacher."""
