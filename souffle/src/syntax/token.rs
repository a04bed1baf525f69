//! The kinds of token. What a name or a constant says is read from the text.

macro_rules! tokens {
    ($($token:ident $spelling:literal,)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Token {
            $($token,)*
        }

        /// A description starts with a space.
        pub const SPELLINGS: &[(Token, &str)] = &[$((Token::$token, $spelling),)*];
    };
}

tokens! {
    Name " a name", Integer " a number", Unsigned " a number", Float " a number", Str " a string", Stray " a character",
    Decl ".decl", Functor ".functor", Input ".input", Output ".output", PrintSize ".printsize", LimitSize ".limitsize",
    Type ".type", NumberType ".number_type", SymbolType ".symbol_type", Comp ".comp", Init ".init", Override ".override",
    Pragma ".pragma", Plan ".plan", Lattice ".lattice",
    If ":-", Subtype "<:", AtMost "<=", AtLeast ">=", Unequal "!=", Arrow "->", Less "<", Greater ">", Equal "=",
    Open "(", Close ")", OpenSquare "[", CloseSquare "]", OpenCurly "{", CloseCurly "}",
    Comma ",", Colon ":", Semicolon ";", Dot ".", Bar "|", Not "!", Dollar "$", At "@",
    Plus "+", Minus "-", Times "*", Slash "/", Percent "%", Caret "^", Wildcard "_",
    Band "band", Bor "bor", Bxor "bxor", Bnot "bnot", Bshl "bshl", Bshr "bshr", Bshru "bshru",
    Land "land", Lor "lor", Lxor "lxor", Lnot "lnot",
    As "as", Nil "nil", True "true", False "false", Match "match", Contains "contains", AutoInc "autoinc",
    Count "count", Sum "sum", Mean "mean", Min "min", Max "max",
    Cat "cat", Ord "ord", Strlen "strlen", Substr "substr", Range "range",
    ToNumber "to_number", ToUnsigned "to_unsigned", ToFloat "to_float", ToString "to_string",
    ChoiceDomain "choice-domain", Stateful "stateful", Overridable "overridable", Inline "inline", NoInline "no_inline",
    Magic "magic", NoMagic "no_magic", Brie "brie", Btree "btree", BtreeDelete "btree_delete", Eqrel "eqrel",
    IsInput "input", IsOutput "output", IsPrintSize "printsize",
}

impl Token {
    pub fn spelling(self) -> &'static str {
        SPELLINGS[self as usize].1
    }

    pub fn description(self) -> String {
        self.spelling().strip_prefix(' ').map_or_else(|| format!("`{}`", self.spelling()), String::from)
    }
}
