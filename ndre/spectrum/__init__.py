"""The modes of A or D that grow or ring."""
