"""The imputers of Hron, Templ and Filzmoser (2010)."""
