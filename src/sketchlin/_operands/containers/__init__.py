"""The operands of users' containers, one file each."""
