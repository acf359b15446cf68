"""Recommends, predicts and evaluates with a trained model, for `Model` and the routes alike.

model_data   a model's arrays and its file; `ids` finds their rows
items        turns filters and titles into rows, by the item table in `catalog` and `conditions`
ranking      scores items for users, and finds neighbours; `export` writes all users' lists
fold_in      fits one user to the trained items; `events` does so after new events
attributes   predicts an item's vector from the item table; `new_items` adds such items
evaluation   measures one model on test rows, and `comparison` two
"""
