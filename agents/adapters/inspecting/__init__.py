"""Look inside the objects that users hand over, without changing them."""
