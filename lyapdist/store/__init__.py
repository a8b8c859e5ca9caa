"""Result stores: their schema, writer and reader."""
