"""From sentences to trees and probabilities, for any `Scorer`."""
