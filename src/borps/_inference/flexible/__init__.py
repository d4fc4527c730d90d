"""The flexible form: candidate terms, a search of submodels, and chains that jump among them."""
