"""Tables as text, HTML, LaTeX, Markdown, Word and spreadsheets."""
