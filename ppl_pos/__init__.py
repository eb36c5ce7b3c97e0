from ppl_pos.corpus.corpus import Corpus
