"""Vector stores for LangChain and LlamaIndex, each in a module of its name and over the public API only."""
