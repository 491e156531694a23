"""From a user's file or frame to checked columns, formulas and designs. Imports no other package."""
