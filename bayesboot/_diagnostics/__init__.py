"""Every warning: its code and its words."""
