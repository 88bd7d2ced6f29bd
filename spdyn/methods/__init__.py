"""One record for each estimation method, and the choice among them. Internal; imports no numerical library."""
