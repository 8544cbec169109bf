"""A molecule's point group, and term symbols."""
