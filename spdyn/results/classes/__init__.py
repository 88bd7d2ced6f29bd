"""The public result classes. They keep little logic of their own."""
