(** The definitions are not empty. In Slog, this program is

      (program (num 7))
      [(num x) --> (literal x)]

    Only a nested fact can fire its rule. *)

From Coq Require Import List.
From Slog Require Import Least Core Flatten Firing.
Import ListNotations.

Definition program := 0.
Definition num := 1.
Definition literal := 2.

Definition given := Build_rule [] [(program, [Nested num [Const 7]])].
Definition finds := Build_rule [(num, [Var 0])] [(literal, [Var 0])].
Definition rules := [given; finds].

Definition seven := Fact num [Literal 7].
Definition answer := [Fact program [seven]; seven; Fact literal [Literal 7]].

Lemma rules_are_safe : Forall safe rules.
Proof.
  repeat constructor; intros h x [<- | []] found; [destruct found |].
  exists (num, [Var 0]). split; [now left | exact found].
Qed.

Lemma answer_is_a_model : model rules (fun f => In f answer).
Proof.
  split.
  - intros f v held within. revert held. induction within as [? ? -> | tag fields v field within IH]; [easy |].
    intros [same | [same | [same | []]]]; inversion same; subst; destruct field as [<- | []];
      try (now inversion within). apply IH. right. now left.
  - intros r s [<- | [<- | []]] matched; cbn; [repeat constructor |].
    apply Forall_inv in matched. destruct matched as [same | [same | [same | []]]]; inversion same. cbn. auto 6.
Qed.

Theorem example_means_its_answer f : meaning rules f <-> In f answer.
Proof.
  destruct (meaning_is_least_model rules) as [[is_closed obeys] least]. split; [apply (least _ answer_is_a_model) |].
  assert (whole : meaning rules (Fact program [seven]))
    by exact (Forall_inv (obeys given (fun _ => Literal 7) (or_introl eq_refl) (Forall_nil _))).
  assert (nested : meaning rules seven) by (apply (is_closed _ _ whole); eapply inside; [now left | now apply itself]).
  intros [<- | [<- | [<- | []]]]; try assumption.
  exact (Forall_inv (obeys finds (fun _ => Literal 7) (or_intror (or_introl eq_refl)) (Forall_cons _ nested (Forall_nil _)))).
Qed.

Theorem example_runs_to_its_answer f : (exists n, rounds (flat_consequence (map flatten rules)) n f) <-> In f answer.
Proof.
  rewrite <- example_means_its_answer. eapply any_fair_order_reaches_the_model; [exact rules_are_safe | apply rounds_are_a_run].
Qed.
