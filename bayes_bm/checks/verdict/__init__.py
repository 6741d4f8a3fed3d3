"""Whether experience rating is justified."""
