import grimp
import networkx


def test_no_files_import_each_other_in_a_circle():
    """Imports inside functions and for types count too."""
    imports = grimp.build_graph("grammar_torch", cache_dir=None)
    graph = networkx.DiGraph(
        (module, imported)
        for module in imports.modules
        for imported in imports.find_modules_directly_imported_by(module)
        if imported != module
    )
    assert len(graph) > 100
    assert [part for part in networkx.strongly_connected_components(graph) if len(part) > 1] == []
