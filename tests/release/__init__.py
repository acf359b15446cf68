"""Programs written against a release keep working.

`records/` holds the public surface of each release, and the code must keep all of them. To add
one, check out the release and run this, with its commit as the name. Never edit an older record.

    python -m tests.release.record COMMIT

A record has a line for each name. The last word of a name is a part of what comes before it, and
`[]` and `{}` are the members of a list and of a mapping. A line may say:

    takes      what it accepts: a type with its bounds, `=` and a literal, or `@` and a document
    gives      the types that it may return
    has        base classes, traits or labels
    required   that a caller must give it

`takes` and `has` may grow, `gives` may shrink and `required` may go. Any other fact must stay.
"""
