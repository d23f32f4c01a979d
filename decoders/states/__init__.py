"""States found without labels, and their dynamics.

Method: Discovering states
--------------------------
1. **Directions.** Each person's mean BAFs are taken away. On the scalp, so is what rises in all of
   a channel's bands above 25 Hz at once, which is muscle. Of up to 24 principal components, those
   mixtures are kept that outlast a window in the average person. Blinks do not.
2. **Clusters.** Ward's method joins up to 1,000 steady windows of up to 40 people. Each cut of the
   tree is refined, with an offset for each person.
3. **Their number.** The same is done to 39 surrogate series, which have each person's spectra but
   random phases, and so no states. A cut is *distinct* if it is tighter than theirs at p ≤ 0.05 (or
   within one SD of a finer cut that is), no cluster holds under 2% of the windows, and no two
   clusters are found mainly in different people.
   The distinct cut with the widest silhouette wins, unless a finer one is clearly tighter. If none
   is distinct, the report, the card and `predict` say so, and two states are written. Distinct
   clusters must also recur.
4. **The chain.** A hidden Markov model with heavy-tailed emissions starts from the clusters, is
   fitted to all the windows, and gives each its state with hindsight. `state_1` is the commonest.
5. **The predictor.** The model is taught these states as if they were labels, and smoothed.

Drift and a change of electrodes make tight clusters too. So in either of these cases the clusters
are written as usual, but `distinct` is false and the finding says why:

- A recording visits each of its states no more than 1.5 times on average. That is waived if the
  clusters agree with the labels of four people or more, at an adjusted Rand index of 0.6.
- The `stability` is under 0.4.

The features are the BAFs of `model`. Of a chain or an ensemble, the first BAFs are clustered, after
their signal steps. A model with none lends its signal steps to the default BAFs. `calibration`,
`smoothing` and `dwell` belong to the predictor, and do not change the states.

Intrator's patent on BAFs, US 2016/0235351, proposes to cluster them hierarchically, to model the
clusters' order with a Markov chain or a hidden Markov model, and to look for recurring "words" of
them.

- The patent clusters the BAFs as they are, which mostly finds people and blinks. Hence the
  directions of step 1.
- It gives no rule for the number of states, and no test for a word. Both nulls are additions.
- It predicts from the distance to a cluster, which here would need each new person's mean. A model
  that is taught the states can do without.
"""
