"""Forms made from pydantic models.

A `Part` describes a form. What the user typed is a tree of text in the shape of that `Part`:
`typed_text` reads it from a request, `content_of` turns it into values, and `text_of` back.
"""
