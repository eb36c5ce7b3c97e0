"""From a new text to CoNLL-U with a run's classes, their names or its learned tags."""

from ppl_pos.corpus.document import Document
from ppl_pos.corpus.formats.conllu import with_classes, with_comments, with_names
from ppl_pos.errors import InputError
from ppl_pos.runs.findings import Findings
from ppl_pos.runs.learned.tagger import LearnedTagger
from ppl_pos.runs.tagger import Tagger
from ppl_pos.runs.uncertainty import Uncertainty, confidence


class Tagging:
    def __init__(self, findings: Findings) -> None:
        self.tagger, self._names = Tagger(findings), findings.class_names
        self.uncertainty = Uncertainty(findings, self.tagger)

    def as_conllu(
        self, document: Document, learned: LearnedTagger | None, viterbi: bool, replace_upos: bool
    ) -> str:
        document, names = with_comments(document), self._names
        prepared = self.tagger.prepare(document)
        classes = prepared.decode(viterbi)
        if learned:
            tagged = learned.tag(document.sentences)
            labels, sure = learned.names(tagged), tagged.confidence
        elif any(names):
            labels = [names[tag] for tag in classes.tolist()]
            sure = confidence(self.uncertainty.of_new_text(prepared), classes, names)
        elif replace_upos:
            raise InputError("no class has a name to put in UPOS: type some into classes.tsv")
        else:
            return "".join(with_classes(document, classes.tolist()))
        return "".join(with_names(document, classes.tolist(), labels, sure.tolist(), replace_upos))
