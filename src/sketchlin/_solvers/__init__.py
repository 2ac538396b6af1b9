"""From an operand to its leading singular triplets: a plan, and the methods that it names."""
