"""Refuses YAML whose aliases stand for far more than the file holds."""

import yaml

MOST_VALUES = 200_000


def refuse_endless(root: yaml.Node) -> None:
    """Counts the values with every alias written out, in time that grows only with the file."""
    sizes: dict[int, int] = {}

    def size(node: yaml.Node) -> int:
        if id(node) not in sizes:
            sizes[id(node)] = MOST_VALUES + 1  # what an alias inside its own anchor comes to
            if isinstance(node, yaml.MappingNode):
                children = [child for pair in node.value for child in pair]
            else:
                children = node.value if isinstance(node, yaml.SequenceNode) else []
            sizes[id(node)] = 1 + sum(map(size, children))
        if sizes[id(node)] > MOST_VALUES:
            problem = f"with its aliases written out, it has more than the limit of {MOST_VALUES:,} values"
            raise yaml.MarkedYAMLError(problem=problem, problem_mark=node.start_mark)
        return sizes[id(node)]

    size(root)
