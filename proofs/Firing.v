(** Any fair order of firing reaches the same facts.

    At each step a run fires a batch of facts, against some view of the tables. What that derives may arrive any time
    later. Threads and ranks differ only in their batches, their views and their delays. *)

From Coq Require Import List Arith Lia.
From Slog Require Import Least Core Flatten.

Section Firing.
  Variable program : list flat_rule.

  (** A rule with no premises fires unprompted. Any other needs one of its premises to be in the batch. *)
  Definition derives (batch view : database) (f : value) :=
    exists r e, In r program /\ gives r e f /\ Forall view (identities e (premises r)) /\
      (premises r = nil \/ Exists batch (identities e (premises r))).

  Record run (tables batch view : nat -> database) : Prop := {
    only_derived_is_stored : forall n f, tables n f -> exists m, m < n /\ derives (batch m) (view m) f;
    only_stored_is_seen : forall n f, view n f -> exists m, m <= n /\ tables m f;
    all_fired_is_seen : forall m n, m <= n -> subset (batch m) (view n);
    all_derived_arrives : forall n f, derives (batch n) (view n) f -> exists m, tables m f;
    all_stored_fires : forall n f, tables n f -> exists m, batch m f;
  }.

  Variables tables batch view : nat -> database.
  Hypothesis is_run : run tables batch view.

  Lemma run_is_sound n : forall m, m <= n -> subset (tables m) (flat_meaning program).
  Proof.
    induction n as [| n IH]; intros m early f stored;
      destruct (only_derived_is_stored _ _ _ is_run _ _ stored) as (k & earlier & r & e & rule & given & seen & _); [lia |].
    apply (limit_is_fixed _ (flat_finitary _)). exists r, e. split; [exact rule |]. split; [| exact given].
    eapply Forall_impl; [| exact seen]. intros g visible.
    destruct (only_stored_is_seen _ _ _ is_run _ _ visible) as (j & before & held). apply (IH j); [lia | exact held].
  Qed.

  (** The premise that fires last finds all the others. *)
  Lemma one_fires_last needed : Forall (fun f => exists n, tables n f) needed ->
    needed = nil \/ exists n, Exists (batch n) needed /\ Forall (fun f => exists m, m <= n /\ batch m f) needed.
  Proof.
    induction 1 as [| f rest [k stored] _ IH]; [now left | right].
    destruct (all_stored_fires _ _ _ is_run _ _ stored) as [m fired].
    destruct IH as [-> | (n & last & others)]; [exists m; eauto 6 |].
    destruct (le_lt_dec m n); [exists n; eauto 6 |].
    exists m. split; [now left |]. constructor; [eauto |].
    eapply Forall_impl; [| exact others]. intros g (j & ? & ?). exists j. split; [lia | assumption].
  Qed.

  Theorem run_reaches_flat_meaning f : (exists n, tables n f) <-> flat_meaning program f.
  Proof.
    split; [intros [n stored]; exact (run_is_sound n n (le_n n) f stored) |].
    revert f. apply (limit_is_least _ (flat_finitary _)). intros f (r & e & rule & matched & given).
    destruct (one_fires_last _ matched) as [none | (n & last & others)].
    - apply (all_derived_arrives _ _ _ is_run 0). exists r, e. rewrite none. apply map_eq_nil in none. auto.
    - apply (all_derived_arrives _ _ _ is_run n). exists r, e. split; [exact rule |]. split; [exact given |].
      split; [| now right]. eapply Forall_impl; [| exact others].
      intros g (m & before & fired). exact (all_fired_is_seen _ _ _ is_run m n before g fired).
  Qed.
End Firing.

Theorem any_fair_order_reaches_the_model program tables batch view f :
  Forall safe program -> run (map flatten program) tables batch view ->
  (exists n, tables n f) <-> meaning program f.
Proof.
  intros are_safe is_run. rewrite (run_reaches_flat_meaning _ _ _ _ is_run). now apply flattening_keeps_meaning.
Qed.

(** Every program has a run: the one that fires all that it has, round after round. *)
Theorem rounds_are_a_run program : let all := rounds (flat_consequence program) in run program all all all.
Proof.
  intros all. split; eauto.
  - intros [| n] f stored; [destruct stored |]. destruct stored as (r & e & rule & matched & given).
    exists n. split; [lia |]. exists r, e. do 3 (split; [assumption |]).
    destruct (premises r); [now left | right]. inversion matched. now left.
  - intros m n. apply rounds_grow, flat_finitary.
  - intros n f (r & e & rule & given & seen & _). exists (S n), r, e. auto.
Qed.
